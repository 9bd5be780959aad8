-- Late events can add an alert to an accepted incident, which opens it again although the clock has not moved.
DROP INDEX coverwatch.one_acceptance_in_force;
