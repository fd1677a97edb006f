"""`oodlo.run`."""

import logging
import signal
from pathlib import Path

import hydra
import pytest
import torch
from support import SABOTEUR, TINY, results_in

import oodlo


@pytest.mark.slow
def test_it_runs_any_number_of_times_and_returns_the_results(trained):
    (first,) = oodlo.run(TINY)
    assert first == results_in("runs")
    assert first["ood"] == results_in(trained)["ood"]
    assert oodlo.run(TINY) == [first]
    with pytest.raises(oodlo.OodloError, match="Did you mean 'seed'"):
        oodlo.run([*TINY, "sede=1"])
    swept = oodlo.run(["-m", *TINY, "detector=msp,paper,energy"])
    assert [results["config"]["detector"]["name"] for results in swept] == ["msp", "paper", "energy"]
    assert swept[1] == first


@pytest.mark.parametrize("flags", [[], ["-m"]])
def test_it_leaves_the_program_as_it_found_it(tmp_path, flags):
    root, handler = logging.getLogger(), logging.FileHandler("mine.log", "w")
    root.addHandler(handler)

    def state():
        signals = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return list(root.handlers), root.level, signals, torch.get_rng_state().tolist(), Path.cwd()

    (tmp_path / "theirs.yaml").write_text("answer: 42")
    try:
        with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"), torch.no_grad():
            before = state()
            oodlo.run([*flags, *TINY, "trainer.max_epochs=1"])
            assert state() == before
            assert hydra.compose("theirs").answer == 42
        root.error("still heard")
    finally:
        root.removeHandler(handler)
        handler.close()
    assert Path("mine.log").read_text().endswith("still heard\n")


@pytest.mark.slow
def test_ctrl_c_is_a_keyboard_interrupt_and_the_next_call_resumes(monkeypatch, capsys):
    monkeypatch.setenv("SABOTAGE", "SIGINT:7")
    with pytest.raises(KeyboardInterrupt):
        oodlo.run([*TINY, SABOTEUR])
    monkeypatch.delenv("SABOTAGE")
    assert len(oodlo.run([*TINY, SABOTEUR])) == 1
    assert "resumes after epoch 1" in capsys.readouterr().err


@pytest.mark.parametrize(("arguments", "message"), [("seed=1", "takes a list"), (["--nonsense"], "cannot take")])
def test_bad_arguments_raise_and_do_not_exit(arguments, message):
    with pytest.raises(oodlo.OodloError, match=message):
        oodlo.run(arguments)
