"""What takes several fits: tests, several starts, bootstraps and studies."""
