"""Events from where lenders keep them: a database, a folder, or a request over HTTP."""
