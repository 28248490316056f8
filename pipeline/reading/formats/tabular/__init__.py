"""What the formats of rows and columns share: finding the header, and what cells and columns mean."""
