"""Run and sweep directories."""
