"""Studies: many algorithms on many problems, stored, resumed and compared.

A *cell* is one algorithm on one problem, and a *piece* is some consecutive runs of one cell, which
are computed and stored together. To follow a study, read these in order:

1. `running` turns the arguments into a manifest and its cells.
2. `schedule` lists the pieces that the study's folder lacks, and takes in the finished ones.
3. `local` compiles each cell ahead of the worker threads, and gives them the pieces. (`cluster`
   does so on Dask, and `interleaving` runs small pieces together on an accelerator.)
4. `cells` builds a cell's `Batch`, the one that `optimize` uses, and computes a piece with it.

`data` then joins the pieces into the table that `comparisons` and `report` work from.
"""
