"""The speakers' sound above the networks' band, which the masks below it help to find."""
