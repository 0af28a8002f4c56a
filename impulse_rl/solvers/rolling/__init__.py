"""Plan on a forecast: solve some periods ahead by backward induction, and take the first decision."""
