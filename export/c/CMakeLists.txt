cmake_minimum_required(VERSION 3.18)
project(mwslc LANGUAGES C)

option(MWSLC_PROGRAMS "Build mwslc-stream, which needs libsndfile, and mwslc-check" ON)
option(MWSLC_SANITIZE "Build with the address and undefined-behaviour sanitizers, and refuse warnings" OFF)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_C_STANDARD 99)
set(CMAKE_C_EXTENSIONS OFF)
set(CMAKE_C_VISIBILITY_PRESET hidden)

find_package(PkgConfig REQUIRED)
pkg_check_modules(KISSFFT REQUIRED IMPORTED_TARGET kissfft-float)
pkg_check_modules(CJSON REQUIRED IMPORTED_TARGET libcjson)
find_path(ONNXRUNTIME_INCLUDE onnxruntime_c_api.h HINTS ENV ONNXRUNTIME_ROOT ENV CONDA_PREFIX
          PATH_SUFFIXES include include/onnxruntime include/onnxruntime/core/session onnxruntime onnxruntime/core/session)
find_library(ONNXRUNTIME_LIBRARY onnxruntime HINTS ENV ONNXRUNTIME_ROOT ENV CONDA_PREFIX PATH_SUFFIXES lib)
if(NOT ONNXRUNTIME_INCLUDE OR NOT ONNXRUNTIME_LIBRARY)
  message(FATAL_ERROR "ONNX Runtime's C files were not found; set ONNXRUNTIME_ROOT to the folder with its include and lib")
endif()

add_compile_options(-Wall -Wextra -Wpedantic -fno-math-errno -fopenmp-simd) # The latter needs no library or threads.
if(CMAKE_C_COMPILER_ID STREQUAL "GNU")
  add_compile_options(-fcx-limited-range) # Complex products need no care for infinities, and can then be vectorised.
endif()
if(MWSLC_SANITIZE)
  add_compile_options(-Werror -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  # The sanitizers load libstdc++ first, and must find the one beside ONNX Runtime, which can be newer than the system's.
  get_filename_component(runtime_folder ${ONNXRUNTIME_LIBRARY} DIRECTORY)
  add_link_options(-fsanitize=address,undefined LINKER:--disable-new-dtags,-rpath,${runtime_folder})
endif()

file(GLOB sources CONFIGURE_DEPENDS src/*.c)
add_library(mwslc SHARED ${sources}) # A shared library exports only the names in mwslc.h.
target_include_directories(mwslc PUBLIC include)
target_include_directories(mwslc SYSTEM PRIVATE ${ONNXRUNTIME_INCLUDE})
target_link_libraries(mwslc PRIVATE PkgConfig::KISSFFT PkgConfig::CJSON ${ONNXRUNTIME_LIBRARY} m)
set_target_properties(mwslc PROPERTIES PUBLIC_HEADER include/mwslc.h SOVERSION 1 INSTALL_RPATH_USE_LINK_PATH ON)
install(TARGETS mwslc)

if(MWSLC_PROGRAMS)
  pkg_check_modules(SNDFILE REQUIRED IMPORTED_TARGET sndfile)
  add_executable(mwslc-stream programs/stream.c programs/stream_lines.c)
  target_link_libraries(mwslc-stream PRIVATE mwslc PkgConfig::SNDFILE m)
  add_executable(mwslc-check programs/check.c)
  target_link_libraries(mwslc-check PRIVATE mwslc m)
  set_target_properties(mwslc-stream mwslc-check PROPERTIES INSTALL_RPATH "$ORIGIN/../lib")
  install(TARGETS mwslc-stream mwslc-check)
endif()
