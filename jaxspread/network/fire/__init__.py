"""Rates of spread in real units: fuels, weather, ellipses, and the edges that follow them."""
