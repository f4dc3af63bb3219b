"""The physics: problems, channels, surfaces, precoders and rates."""
