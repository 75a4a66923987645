"""The subcommands that read a whole config through LightningCLI: fit, validate, test, check and simulate."""

import json
import re
import shlex
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..errors import InputError, require, suggest
from ..simulation.bank import BankStore
from ..simulation.checker import check_simulator, slow_report
from ..training.callbacks import ContrastiveEvaluation, EtaSchedule, ExplorationDecay
from ..training.checkpoint import KEY, is_url, read_checkpoint, require_ours, users_plugin
from ..training.data import TrajectoryDataModule
from ..training.module import VsOEDModule
from ..training.progress import BudgetBar
from ..training.record import LIGHTNING_DEFAULT_EPOCHS
from ..training.run_files import CHECKPOINT, RunFiles, require_local
from ..training.signals import GracefulStop
from ..workflows.train import TRAINER_DEFAULTS, chosen_accelerator, event_logger, quiet_lightning
from .config import load_configs, take_configs
from .problems import load_problem
from .process import keep_freed_memory
from .run_folder import default_folder, save_config
from .summary import FinalFigures, finish_fit, print_scores

CALLBACKS: dict[str, Any] = {"eta": EtaSchedule, "exploration": ExplorationDecay, "evaluation": ContrastiveEvaluation}

KEYS = {
    "problem",
    "problem_args",
    "emulator",
    "seed_everything",
    "trainer",
    "model",
    "data",
    "files",
    "ckpt_path",
    "weights_only",
    "verbose",
    *CALLBACKS,
}


def run(command: str, args: list[str]) -> int:
    with quiet_lightning():
        return VsOEDCLI(command, args).status


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One message, without the pages of usage."""
        cause: BaseException | None = ex
        while cause is not None and not isinstance(cause, InputError):
            cause = cause.__cause__ or cause.__context__
        raise cause or InputError(re.sub(r"\s*\n\s*", " ", message.strip()))


class VsOEDCLI(LightningCLI):
    """Configs are read and merged first, and flags win over all of them."""

    model: VsOEDModule

    def __init__(self, command: str, args: list[str]) -> None:
        self.command, self.given, self.status = command, args, 0
        self.config_names, flags = take_configs(args)
        config = load_configs(self.config_names)
        for key in config:  # the parser would pass over an unknown key that holds nothing
            require(str(key).split(".")[0] in KEYS, f'The config has the unknown key "{key}".{suggest(str(key), KEYS)}')
        training = command in self.subcommands()
        if not training:
            config = {key: value for key, value in config.items() if key not in ("ckpt_path", "weights_only")}
        super().__init__(
            VsOEDModule,
            TrajectoryDataModule,
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={"prog": "vsoed" if training else f"vsoed {command}"},
            args=[command] * training + (["--config", json.dumps(config, default=str)] if config else []) + flags,
            run=training,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )
        if not training:
            getattr(self, command)()

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        return {name: skip for name, skip in LightningCLI.subcommands().items() if name == self.command}

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        self.command_parser = parser
        parser.add_argument("--problem", type=str | None, help="A built-in problem, FILE.py:NAME or MODULE:NAME.")
        parser.add_argument("--problem_args", type=dict[str, Any], default={}, help="Arguments, if NAME is a function.")
        parser.add_argument("--emulator", type=str | None, help="From `vsoed emulate`, in place of the simulator.")
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in self.trainer_defaults.items()})
        parser.add_class_arguments(VsOEDModule, "model", skip={"problem", "seed"}, instantiate=False)
        parser.add_class_arguments(TrajectoryDataModule, "data", instantiate=False)
        for key, kind in (CALLBACKS | {"files": RunFiles}).items():
            parser.add_class_arguments(kind, key, instantiate=False)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args)

    def _parse_ckpt_path(self) -> None:
        """LightningCLI would let a checkpoint override flags, and import the classes that it names."""

    @property
    def options(self) -> Namespace:
        return self.config.get(self.command, self.config)

    def before_instantiate_classes(self) -> None:
        options, trainer = self.options, self.options.trainer
        trainer.accelerator = chosen_accelerator(trainer.accelerator)
        require_local(trainer.default_root_dir)
        if trainer.max_epochs == LIGHTNING_DEFAULT_EPOCHS:  # the module could not tell it from no limit at all
            steps = trainer.max_epochs * options.model.iterations
            trainer.max_steps = steps if trainer.max_steps < 0 else min(trainer.max_steps, steps)
        scoring = self.command in ("validate", "test")
        if options.get("ckpt_path") in ("last", "best") or (scoring and not options.ckpt_path):
            require(trainer.default_root_dir, "Give the run to use: --ckpt_path DIR/last.ckpt.")
            options.ckpt_path = str(Path(trainer.default_root_dir) / CHECKPOINT)
        if options.get("ckpt_path") and not is_url(options.ckpt_path):
            trainer.default_root_dir = trainer.default_root_dir or str(Path(options.ckpt_path).parent)
        trainer.default_root_dir = trainer.default_root_dir or default_folder(self.config_names, options.problem)

    def instantiate_classes(self) -> None:
        options = self.options
        self.config_init = self.parser.instantiate(self.config)
        self.datamodule = TrajectoryDataModule(**options.data.as_dict())
        callbacks = [kind(**options[key].as_dict()) for key, kind in CALLBACKS.items()]
        self.evaluation, self.files = callbacks[-1], RunFiles(**options.files.as_dict())
        settings = {**self.config_init.get(self.command, self.config_init)["trainer"]}
        own = settings["callbacks"] or []
        callbacks += own if isinstance(own, list) else [own]
        if settings["enable_progress_bar"] is not False and not any(isinstance(c, ProgressBar) for c in callbacks):
            callbacks.append(BudgetBar())
        if settings["logger"] in (None, True):
            settings["logger"] = self.command == "fit" and event_logger(settings["default_root_dir"])
        settings["callbacks"] = callbacks + (
            [GracefulStop(), self.files, FinalFigures()] if self.command == "fit" else []
        )
        try:
            self.trainer = Trainer(**settings)
        except (MisconfigurationException, ValueError) as error:
            raise InputError(re.sub(r"Timer\(duration=(.*?)\)", r"max_time \1", f"trainer: {error}")) from None

        self.resumed = self._read(options.ckpt_path) if options.get("ckpt_path") else None
        self.problem = load_problem(options.problem, options.problem_args, options.emulator)
        self.too_slow = slow_report(self.problem) if self.command == "check" else None
        if self.command != "simulate" and not self.too_slow:
            self.model = VsOEDModule(self.problem, seed=int(options.seed_everything), **options.model.as_dict())
            past = self.model.provenance
            past.problem, past.problem_args = Path(options.problem).name, options.problem_args
            past.command = shlex.join(["vsoed", self.command, *self.given])

    def _read(self, path: Any) -> dict[str, Any]:
        """A checkpoint, through the user's plugin if there is one."""
        plugin = users_plugin(self.trainer)
        return require_ours(plugin.load_checkpoint(path), str(path)) if plugin else read_checkpoint(path, mapped=True)

    def before_fit(self) -> None:
        keep_freed_memory()
        resumed, self.resumed = self.resumed, None  # a mapped file cannot be replaced on Windows
        if self.options.trainer.fast_dev_run:
            check_simulator(self.model.simulator)
        elif self.trainer.is_global_zero:
            folder = self.options.trainer.default_root_dir
            self.files.claim(folder, resumed[KEY]["record"]["run"] if resumed else None, self._read)
            try:
                check_simulator(self.model.simulator)
                if resumed:  # before the config is written over
                    self.model.on_load_checkpoint(resumed)
                self.config_path = save_config(self.command_parser, self.options, Path(folder))
            except BaseException:
                self.files.release()
                raise

    def after_fit(self) -> None:
        # The other ranks end with status 0: Lightning's launcher kills all of them if one does not.
        self.files.release()  # a spawned worker could not
        if self.trainer.is_global_zero and self.options.trainer.fast_dev_run:
            print("Training and validation ran. A fast_dev_run writes nothing.")
        elif self.trainer.is_global_zero:
            self.status = finish_fit(self.model, self.datamodule, self.evaluation, self.config_path)

    def validate(self, **kwargs: Any) -> None:
        getattr(self.trainer, self.command)(**kwargs | {"verbose": False})
        if self.trainer.is_global_zero and self.evaluation.scores:
            print_scores(self.evaluation.scores, self.problem.horizon)

    test = validate

    def check(self) -> None:
        if self.too_slow:
            print(self.too_slow)
            return
        self.evaluation.setup(self.trainer, self.model, "check")
        print(check_simulator(self.model.simulator, self.trainer.strategy.root_device))
        measure = "sPCE" if self.evaluation.contrastive else "variational bound"
        print(f"goal: {' and '.join(self.model.weights)}; score: {measure}")
        print(f"recipe: {self.model.describe_recipe()}")
        print("The problem is ready to train.")

    def simulate(self) -> None:
        stores = [BankStore(model, self.datamodule.bank_dir) for model in self.problem.models if model.bank]
        for store in stores:
            store.generate()
            print(f"{store.bank.size:,} training and {store.bank.test_size:,} test simulations are in {store.folder}")
        if not stores:
            print("There is nothing more to generate: no model has a bank.")
