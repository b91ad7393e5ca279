"""What the names of files and folders say about stems, songs and splits."""
