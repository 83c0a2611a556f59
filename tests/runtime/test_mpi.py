import json
import os
from pathlib import Path

import numpy as np
import pytest
from support import run_cli, run_python

TOY = Path(__file__).parent / "toy_model.py"


def environment(**variables):
    return {**os.environ, **{name: str(value) for name, value in variables.items()}}


@pytest.mark.parametrize("method", ["mlqmc", pytest.param("mlmc", marks=pytest.mark.slow)])
def test_a_seed_gives_the_same_digits_on_any_number_of_ranks(method):
    arguments = ["run", TOY, "--tol", 1e-3, "--method", method, "--seed", 4, "--json"]
    # The variable makes MPICH treat every rank as a node of its own.
    runs = [
        run_cli(*arguments),
        run_cli(*arguments, "-n", 2),
        run_cli(*arguments, ranks=3, env=environment(MPIR_CVAR_NOLOCAL=1)),
    ]
    assert (
        len({(*record["mean"], *record["rmse"]) for record in (json.loads(run.stdout) for run in runs)}) == 1
    )


@pytest.mark.parametrize("slow_rank", [0, 1])
def test_the_faster_rank_takes_more_batches(slow_rank, tmp_path):
    naps = ",".join("0.3" if rank == slow_rank else "0.003" for rank in range(2))
    arguments = ["run", TOY, "--method", "mc", "--index", 0, "--samples", 10_000]
    run_cli(*arguments, ranks=2, env=environment(TOY_LOG=tmp_path / "log", TOY_NAPS=naps))
    ranks, sizes = np.loadtxt(tmp_path / "log", dtype=int).T
    assert sizes.sum() == 10_000
    assert 0 < np.mean(ranks == slow_rank) < 0.35


@pytest.mark.parametrize(("failing", "naps"), [(0, "0.01"), (1, "0.01"), (1, "1000,0"), (0, "0,1000")])
def test_an_exception_on_one_rank_ends_the_run_with_its_traceback(failing, naps):
    variables = environment(TOY_FAILING_RANK=failing, TOY_NAPS=naps)
    stderr = run_cli("run", TOY, "--tol", 1e-3, ranks=2, status=1, timeout=120, env=variables).stderr
    assert 'raise ZeroDivisionError("the toy broke")' in stderr
    assert "on level" in stderr


def test_dolfinx_can_be_first_used_on_one_rank():
    script = """
from mpi4py.MPI import COMM_WORLD as world
import fenicsuq as fq
if world.rank == 0:
    print(fq.agglomerated_hierarchy(fq.box_mesh((0, 0), (1, 1), (8, 8)), 2) is not None)
"""
    assert run_python("-c", script, ranks=2, timeout=60).stdout == "True\n"


def test_the_package_can_be_imported_on_one_rank():
    script = """
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    import fenicsuq as fq
    print(fq.estimate(fq.FunctionModel(lambda index, xi: xi, 1), 0.1, comm=MPI.COMM_SELF).converged)
"""
    assert run_python("-c", script, ranks=2, timeout=60).stdout == "True\n"


@pytest.mark.slow
@pytest.mark.parametrize("groups", [1, [1, 2]])
def test_a_leader_that_does_not_compute_gives_the_same_result(groups):
    script = f"""
import fenicsuq as fq
from fenicsuq.runtime import leader
from mpi4py import MPI

leader.MOST_GROUPS_WITH_A_COMPUTING_LEADER = 0
team = fq.estimate(fq.built_in("darcy-pipe", levels=2), samples=16, ranks_per_sample={groups})
if MPI.COMM_WORLD.rank == 0:
    alone = fq.estimate(fq.built_in("darcy-pipe", levels=2), samples=16, comm=MPI.COMM_SELF)
    print(abs(team.mean / alone.mean - 1) < 1e-6, team.outputs == alone.outputs, team.notes == alone.notes)
"""
    assert run_python("-c", script, ranks=4 if groups != 1 else 2).stdout == "True True True\n"


def test_an_exception_outside_a_run_does_not_hang():
    script = "import fenicsuq; from mpi4py.MPI import COMM_WORLD as c; 1 / (c.rank - 1); c.barrier()"
    assert "ZeroDivisionError" in run_python("-c", script, ranks=2, status=1, timeout=120).stderr


def test_every_rank_gets_the_result_or_the_error_and_can_go_on():
    script = """
import fenicsuq as fq, numpy as np
from mpi4py.MPI import COMM_WORLD as world
try:
    fq.estimate(fq.FunctionModel(lambda index, xi: np.where(xi > 2, np.nan, xi), 1), 1e-3, method="mc")
except fq.SampleError as error:
    assert error.inputs[0] > 2
    sound = fq.FunctionModel(lambda index, xi: xi, 1)
    results = [fq.estimate(sound, 0.1, cost=lambda index: 1) for _ in range(20)]
    assert len(set(world.allgather(results[-1].std))) == 1
    print("fine")
"""
    assert run_python("-c", script, ranks=2).stdout.count("fine") == 2


def test_bad_input_is_reported_once():
    assert run_cli("run", TOY, "--tol", -1, ranks=2, status=2).stderr.count("tol must be") == 1


def test_the_launcher_of_another_mpi_is_explained():
    stderr = run_cli("run", TOY, status=2, env=environment(OMPI_COMM_WORLD_SIZE=4)).stderr
    assert "each thinks it is alone" in stderr


def test_only_the_first_of_the_tasks_that_are_alone_starts_the_ranks(tmp_path):
    step = {"SLURM_STEP_NUM_TASKS": 2, "TOY_LOG": tmp_path / "log"}
    arguments = "run", TOY, "--tol", 1e-2, "-n", 2
    assert "task 0 starts" in run_cli(*arguments, env=environment(**step, SLURM_PROCID=1)).stderr
    assert not (tmp_path / "log").exists()
    run_cli(*arguments, env=environment(**step, SLURM_PROCID=0))
    assert set(np.loadtxt(tmp_path / "log", dtype=int)[:, 0]) == {0, 1}
