"""Everything that is measured from a run, in four stages. Each returns the frozen input of the next.

1. `solution.solve_run`: the acceleration field of the members.
2. `validation.validate_solution`: the warnings, and the results that they suppress.
3. `measurement.measure_potential`: the potential, the error budget and the primary results.
4. `tables.build_evaluation`: the tables and the summary. `plot_data.compute_plot_data` adds the plots' data.
"""
