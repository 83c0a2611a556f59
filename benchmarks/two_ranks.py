"""What a second rank gains on a whole command of about half a minute, by the default method."""

from concurrent.futures import ThreadPoolExecutor

from timing import run_command

COMMAND = "beam", "--set", "terms=586", "--index", 3


def run(ranks):
    return run_command(*COMMAND, "--tol", 5e-8, "-n", ranks)


if __name__ == "__main__":
    run_command(*COMMAND, "--samples", 8)  # Fills the caches.
    rounds = []
    for _ in range(2):  # In turns, and the best of each, since a shared machine's speed drifts.
        (alone, first), (both, second) = run(1), run(2)
        assert first["mean"] == second["mean"]
        with ThreadPoolExecutor() as pool:
            rounds.append((alone, both, max(seconds for seconds, _ in pool.map(run, (1, 1)))))
    alone, both, together = map(min, zip(*rounds, strict=True))
    print(f"One rank {alone:.1f} s, two ranks {both:.1f} s: {alone / both:.2f} times; target 1.8")
    print(f"Two separate runs at once, the most that this machine allows: {2 * alone / together:.2f} times")
