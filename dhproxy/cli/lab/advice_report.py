"""What `dhproxy advise` prints."""

import math
import shlex
from dataclasses import dataclass
from typing import Any

from dhproxy.cli.common.columns import print_columns
from dhproxy.cli.common.shell import counted, printable
from dhproxy.cli.lab.remedy_report import advised_budget, causes, print_remedies
from dhproxy.lab.advice.byte_limits import GivenLimits, ServeLimits
from dhproxy.lab.advice.remedies import Remedies
from dhproxy.lab.advice.study import ENOUGH, Advice, Trial
from dhproxy.lab.cacheable import Census
from dhproxy.traces.trace import host_and_target
from dhproxy.units import format_duration, format_percentage, format_size

_MIB = 2**20
_CACHE_DIR = "dhproxy-cache"
_NOTABLE_GAP = 0.05
"""Between the logged hit ratio and the simulated one."""


@dataclass(frozen=True, kw_only=True)
class Report:
    advice: Advice
    best: Trial
    """`advice.best`, perhaps under a byte limit that costs it little."""
    by_bytes: list[Trial]
    """The byte limits that were tried on it, falling."""
    on_disk: Trial | None
    """What a disk would do, where the user's memory limits cost latency."""
    remedies: Remedies
    budget: GivenLimits
    census: Census
    page_sizes: dict[str, int]
    origin: str

    def as_json(self) -> dict[str, Any]:
        advice, disk = self.advice, None
        if self.on_disk:
            storage = self.budget.disk_storage_for(self.on_disk)
            command = self._command(self.on_disk, storage)
            disk = self._row(self.on_disk) | vars(storage) | {"command": command}
        return {
            "requests": self.census.requests,
            "distinct_keys": advice.pages,
            "left_out": self.census.left_out,
            "unit": "seconds",
            "ttl": None if self.best.limits.ttl == math.inf else self.best.limits.ttl,
            "logged_hit_ratio": self.census.logged_hit_ratio,
            "sampling_error": max(trial.sampling_error for trial in self._trials()),
            "delayed_hit_share": advice.baseline.delayed_hit_share,
            "least_mean_latency": advice.least_mean_latency,
            "enough_k": advice.enough_k,
            "best": self._row(self.best),
            "baseline": self._row(advice.baseline),
            "results": list(map(self._row, self._trials())),
            "by_bytes": list(map(self._row, self.by_bytes)),
            "disk": disk,
            "causes": causes(self.remedies),
            "plain": self._row(self.remedies.plain),
            "remedies": [self._remedy(*named) for named in self.remedies.named()],
            "command": self._command(self.best, self.budget.storage_for(self.best)),
        }

    def print(self) -> None:
        print_remedies(self.remedies)
        self._print_table()
        findings = [*self._on_entries(), *self._on_bytes(), *self._on_hits(), *self._on_sampling()]
        if not self.best.limits.fetch_ahead and (budget := advised_budget(self.remedies)):
            findings.append(
                f"This cache does not fetch ahead. For one that does, advise again with {budget}."
            )
        lines = ["", *findings, "", self._command(self.best, self.budget.storage_for(self.best))]
        if trial := self.on_disk:
            saving = 1 - trial.result.mean_latency / self.best.result.mean_latency
            lines += [
                "",
                f"Memory holds too little. On disk the mean is {_mean(trial)}, {saving:.0%} lower:",
                "",
                self._command(trial, self.budget.disk_storage_for(trial)),
            ]
        print(*map(printable, lines), sep="\n")

    def _trials(self) -> list[Trial]:
        return [trial for trials in self.advice.trials.values() for trial in trials]

    def _row(self, trial: Trial) -> dict[str, Any]:
        return {
            "policy": trial.policy,
            "k": trial.k,
            "fetch_ahead": trial.limits.fetch_ahead,
            **vars(self.budget.storage_for(trial)),
            **vars(trial.result),
            "mean_latency": trial.result.mean_latency,
            "hit_ratio": trial.result.hit_ratio,
            "delayed_hit_share": trial.delayed_hit_share,
            "sample_ratio": 1 / trial.one_in,
            "sampling_error": trial.sampling_error,
        }

    def _remedy(self, name: str, trial: Trial) -> dict[str, Any]:
        return {
            "remedy": name,
            "saving": self.remedies.saving(trial),
            "extra_fetches": self.remedies.extra_fetches(trial),
            **self._row(trial),
        }

    def _command(self, trial: Trial, storage: ServeLimits) -> str:
        from dhproxy.server.config.settings import Settings

        words = ["--origin", self.origin, "--policy", trial.policy, "-k", str(trial.k)]
        if storage.max_bytes != Settings.max_bytes:
            words += ["--max-bytes", _size(storage.max_bytes)]
        largest = self.budget.max_object_bytes
        if storage.max_disk_bytes:
            words += ["--cache-dir", _CACHE_DIR, "--max-disk-bytes", _size(storage.max_disk_bytes)]
        elif not largest:
            fitting = (size for size in self.page_sizes.values() if size <= storage.max_bytes)
            if (size := max(fitting, default=0)) > Settings.max_object_bytes:
                largest = math.ceil(size / _MIB) * _MIB
        if largest:
            words += ["--max-object-bytes", _size(min(largest, storage.max_bytes))]
        if trial.limits.fetch_ahead:
            words += ["--fetch-ahead", format_percentage(trial.limits.fetch_ahead)]
        if self._has_several_hosts():
            words.append("--preserve-host")
        return shlex.join(["dhproxy", "serve", *words])

    def _has_several_hosts(self) -> bool:
        hosts = (host_and_target(key)[0] for key in self.page_sizes if key[:1] != "/")
        first = next(hosts, None)
        return first is not None and any(host not in (first, None) for host in hosts)

    def _print_table(self) -> None:
        advice = self.advice
        print(f"{counted(self.census.requests, 'request')}; latency as mean / p99")
        policies = [trial.policy for trial in advice.trials[advice.best.k]]
        table = [["k", "bytes", *policies, ""]]
        for k, trials in advice.trials.items():
            cells = {
                t.policy: f"{_mean(t)} / {format_duration(t.result.p99_latency)}" for t in trials
            }
            held = format_size(max(trial.result.peak_bytes for trial in trials))
            mark = "<- advised" * (k == advice.best.k)
            table.append([f"{k:,}", held, *(cells.get(name, "-") for name in policies), mark])
        if not any(self.page_sizes.values()):
            table = [[row[0], *row[2:]] for row in table]
        print_columns(table, ">" * len(table[0]))

    def _on_entries(self) -> list[str]:
        advice = self.advice
        best, baseline = advice.best, advice.baseline
        ceiling = best.limits.max_bytes
        within = f" within {format_size(ceiling)}" if ceiling < math.inf else ""
        if advice.enough_k:
            size = (
                f"More cache stops paying at k={best.k:,}: no k{within} saves another {ENOUGH:.0%}"
            )
        else:
            size = f"More cache still pays at k={best.k:,}, the largest tried"
        if gain := baseline.result.total_latency - best.result.total_latency:
            below = f"{gain / baseline.result.total_latency:.1%} below {baseline.policy}'s"
            verdict = f"{best.policy} is best: a mean of {_mean(best)}, {below}"
        elif best is not baseline:
            verdict = f"{best.policy} ties with {baseline.policy}, but does better with less room"
        else:
            verdict = f"nothing beats {best.policy}: a mean of {_mean(best)}"
        delayed = f"{baseline.delayed_hit_share:.1%}"
        return [
            f"{size}. The lowest mean at any k is {format_duration(advice.least_mean_latency)}.",
            *_signs_of_a_short_trace(advice),
            f"At that size {verdict}.",
            f"Under {baseline.policy}, delayed hits are {delayed} of all waiting.",
        ]

    def _on_bytes(self) -> list[str]:
        if not any(self.page_sizes.values()):
            return ["The trace has no sizes, so check that k of your pages fit in --max-bytes."]
        held = format_size(self.advice.best.result.peak_bytes)
        lines = [f"At that size the entries take up to {held}."]
        if self.by_bytes:
            means = (f"{_mean(t)} in {format_size(t.limits.max_bytes)}" for t in self.by_bytes)
            lines[0] += f" With fewer bytes, the mean is {', '.join(means)}."
        if self.budget.storage_for(self.best).max_disk_bytes and not self.budget.max_disk_bytes:
            lines.append("That is a cache for a disk. If you have the memory, give --max-bytes.")
        return lines

    def _on_hits(self) -> list[str]:
        logged, simulated = self.census.logged_hit_ratio, self.best.result.hit_ratio
        never_expires = self.best.limits.ttl == math.inf
        lines = [f"The hit ratio would be {simulated:.1%}, delayed hits included."]
        if logged is not None:
            lines[0] += f" The log's own cache had {logged:.1%} on the same requests."
            if logged > simulated + _NOTABLE_GAP:
                lines.append(
                    "That cache may have been warm or larger; the simulation starts empty."
                )
            elif logged < simulated - _NOTABLE_GAP:
                cause = "its pages may expire" + " sooner" * (not never_expires)
                lines.append(f"That cache may be smaller or spread over many servers, or {cause}.")
        if never_expires:
            lines.append("No page expires in this simulation; --ttl gives them a lifetime.")
        return lines

    def _on_sampling(self) -> list[str]:
        trials = self._trials()
        if (one_in := max(trial.one_in for trial in trials)) == 1:
            return []
        error = max(trial.sampling_error for trial in trials)
        return [
            f"Runs took as few as 1 page in {one_in}. Each mean is within about {error:.1%} of "
            "the whole trace's, which --no-sample simulates."
        ]


def _mean(trial: Trial) -> str:
    return format_duration(trial.result.mean_latency)


def _size(size: int) -> str:
    """Exact, unlike `format_size`."""
    units = (("GiB", 2**30), ("MiB", _MIB), ("KiB", 2**10), ("", 1))
    return next(f"{size // scale}{unit}" for unit, scale in units if size % scale == 0)


def _signs_of_a_short_trace(advice: Advice) -> list[str]:
    if advice.best.k >= advice.pages:
        sign = f"That holds all {advice.pages:,} pages of this trace"
    elif (first := advice.pages / advice.best.result.requests) > 0.5:
        sign = f"No cache saves a page's first request, and {first:.0%} of this trace are those"
    else:
        return []
    return [f"{sign}; a longer one may call for more."]
