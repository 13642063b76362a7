"""The one door for methods, ours and the user's: what they can do, what wraps them, and what is chosen for them."""
