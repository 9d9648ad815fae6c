"""What both engines' results share: intervals, predictions, residuals and reports. Private."""
