"""Result tables and workbooks, and the edits that come back."""
