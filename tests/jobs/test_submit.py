"""What `slurm/submit` hands to a stand-in for sbatch. tests/cluster has the real SLURM."""

import subprocess

from support import ROOT, environment


def test_a_sweeps_paths_start_at_the_folder_that_its_jobs_run_in(home):
    there = home / "a $(folder)"
    there.mkdir()
    (home / "small.toml").rename(there / "my job.toml")
    site = home / "site.sh"
    site.write_text('sbatch() { printf "%s\\n" "$@" >>submitted; echo 7; }\n')
    words = [ROOT / "slurm/submit", f"--chdir={there}", "sweep", "my job.toml", "my runs"]
    subprocess.run(words, env=environment({"MPIBCD_SITE": str(site)}), check=True, timeout=120)
    submitted = (home / "submitted").read_text().splitlines()
    assert "--array=0-3" in submitted and submitted.count(f"--chdir={there}") == 2
    assert (there / "my runs").is_dir() and not (home / "my runs").exists()
