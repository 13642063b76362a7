"""What files say beside their pixels, and how that changes the pixels."""
