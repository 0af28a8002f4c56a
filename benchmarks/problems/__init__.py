"""Problems with known answers, and independent calculations on them. The tests use these too."""
