"""What is projected out of the errors: nothing, a balanced panel's effects, or any unknown values."""
