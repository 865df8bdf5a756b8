"""`form`, `sorm` and `failure_probability`, and their results.

A `LimitState` goes one way through `form`:

    form.py          checks the arguments, and traces g into a `Model`
    form_solver.py   solves that model, on the host or inside the caller's trace
    search.py        puts stages together into a search for design points
    search_stages.py holds those stages, each a kernel applied to one entry
    runner.py        compiles each stage of the search, and runs it for all the entries
    form_result.py   shows the arrays that come back under the user's names

An *entry* is one case of a limit state whose parameters are arrays. `sorm` corrects FORM's result.
`failure_probability` has a job for each entry (entry_job.py), whose sampler (sampler.py) asks for
compiled work (sampling_programs.py).
"""
