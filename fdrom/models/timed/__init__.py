"""Full and reduced models of a whole trajectory. They hold no array that grows with the steps, except in a track."""
