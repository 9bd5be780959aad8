"""Putting the facts of an alert into sentences, when they are shown. The engine stores no words."""
