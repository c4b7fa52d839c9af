"""The reference points of a fishery: MSY, MEY and open access."""
