"""The tests that CI leaves to `make test`, to keep within its time.

Each is slow, and most repeat a check that CI still makes in another form. An entry is the start of
a test's identifier.
"""

THOROUGH = (
    "cuda/test_device.py::test_subnormal_float32_gives_the_cpus_result[cuda-host-untidy",
    "cuda/test_kernels.py::test_planted_bugs_are_caught[early",
    "cuda/test_kernels.py::test_planted_bugs_are_caught[shared",
    "cuda/test_memory.py::test_any_matrix_can_be_split_into_blocks[untidy",
    "cuda/test_memory.py::test_at_half_of_the_device_nothing_is_sent_or_transposed_again[d",
    "cuda/test_memory.py::test_at_twice_the_device_the_rest_crosses_once_with_no_host_work[{'",
    "cuda/test_work.py::test_a_first_fit_compiles_few_modules[kl",
    "cuda/test_work.py::test_a_first_fit_compiles_few_modules[points",
    "cuda/test_work.py::test_a_first_fit_compiles_few_modules[sparse",
    "test_backends.py::test_large_ranks_leave_shared_memory[cuda",
    "test_backends.py::test_narrower_vectors_agree_too",
    "test_backends.py::test_operation_agrees_with_the_reference[cuda-shape2",
    "test_cli.py::test_under_mpiexec",
    "test_examples.py::test_each_notebook_runs_and_draws",
    "test_examples.py::test_the_benchmark_runs_on_stand_ins_and_the_demo_on_digits",
    "test_mpi.py::test_a_fault_ends_the_job_and_the_checkpoint_resumes_it[sketched",
    "test_mpi.py::test_cases[1-exact",
    "test_mpi.py::test_cases[2-exact",
    "test_mpi.py::test_cases[4-exact",
    "test_out_of_core.py::test_minibatch_is_as_good_as_scikit_learns[{'",
    "test_packaging.py::test_a_git_url_installs",
    "test_programs.py::test_each_mpi_rank_reads_only_its_own_rows[fit",
    "test_solvers.py::test_inom_separates_the_papers_five_sources",
    "test_symnmf.py::test_affinities_follow_their_recipes[cuda-csr_array",
    "test_symnmf.py::test_the_mean_rule_keeps_improving_where_minibatches_level_off",
    "test_symnmf.py::test_the_weighted_rule_recovers_from_a_change_sooner",
)
