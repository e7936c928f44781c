"""From the arrays that a format declares to fields: choosing, arranging and converting them."""
