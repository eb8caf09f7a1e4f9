"""What makes a run faster. None of it can make a wrong answer pass."""
