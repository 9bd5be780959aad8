-- A hash of all that decides what a reference's file reads as. While it matches, the file need not be read again.
ALTER TABLE coverwatch.model_references ADD origin text;
