"""Files of counts, as people save them, to a series. Every decision is noted, and a doubt is an error."""
