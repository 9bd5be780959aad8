"""The queries behind the dashboard, the report and the prediction sets."""
