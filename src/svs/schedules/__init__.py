"""What a retraining schedule is: its cron expression, its record and its webhook."""
