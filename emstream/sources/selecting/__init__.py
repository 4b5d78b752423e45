"""Parts of an array, chosen by coordinate or by position, and read without the rest."""
