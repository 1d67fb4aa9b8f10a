"""What earlier releases stored, brought into the present shape as it is loaded."""
