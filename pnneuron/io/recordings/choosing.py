"""Which channel and which sweeps of a recording the user means."""

from pnneuron.errors import InputError, check_count
from pnneuron.io.recordings import signals, units
from pnneuron.io.recordings.signals import Channel, Contents, Sweep


def choose_channel(
    contents: Contents, wanted: int | str | None, *, rescaled: bool, sweeps: bool, average: bool
) -> Channel:
    """Return the channel that is wanted, or else the only potential. A `rescaled` one may have any label."""
    source, channels = contents.source, contents.channels
    if not channels:
        raise InputError(f"{source} holds no signal; it needs a column or an array of potentials")
    if wanted is not None and not sweeps:
        channels = _as_channels(channels, str(wanted).casefold(), average)
    listed = ", ".join(
        f"{i} = {each.name!r}" + (f" in {each.unit}" if each.unit else "") for i, each in enumerate(channels[:8])
    ) + (f" and {len(channels) - 8} more" if len(channels) > 8 else "")
    if wanted is not None:
        numbered = [each for i, each in enumerate(channels) if str(i) == str(wanted)]
        channels = numbered or [each for each in channels if _is_named(each.name, str(wanted).casefold())]
        if not channels:
            raise InputError(f"{source} has no channel {wanted!r}; give --channel one of: {listed}")
    possible = [each for each in channels if units.may_be_voltage(each.name, each.unit)]
    if not possible and not rescaled:
        what = f"is in {channels[0].unit}" if channels[0].unit else "is named as a current"
        mend = "choose another --channel" if len(contents.channels) > 1 else "use a current-clamp recording"
        raise InputError(
            f"{source}: {channels[0].name!r} {what}, so it is not a membrane potential; {mend}, "
            "or if that label is wrong give the mV in one of its units, as in --scale 1"
        )
    likely = [each for each in possible if units.is_voltage(each.name, each.unit)] or possible or channels
    if len(likely) > 1:
        raise InputError(f"{source} has several channels; choose the potential with --channel: {listed}")
    return likely[0]


def _is_named(label: str, wanted: str) -> bool:
    """Tell whether `wanted` is the label, with or without the unit in brackets."""
    return wanted in (label.casefold(), label.casefold().partition(" (")[0].partition(" [")[0])


def _as_channels(channels: list[Channel], wanted: str, average: bool) -> list[Channel]:
    """Take columns in doubt for channels, if --channel can mean nothing else."""
    possible = [each for each in channels if units.may_be_voltage(each.name, each.unit)]
    named = any(_is_named(name, wanted) for each in channels for name in each.columns)
    return signals.apart(channels) if named or len(channels if average else possible) == 1 else channels


def in_doubt(contents: Contents, channel: Channel) -> str:
    """Say that columns may be either."""
    first, last = channel.columns[0], channel.columns[-1]
    return f"{contents.source} does not say whether {first!r} to {last!r} are sweeps or channels"


def taken_as_sweeps(channel: Channel) -> str:
    """Say what was assumed of such columns."""
    return f"{channel.columns[0]!r} to {channel.columns[-1]!r} taken to be sweeps of one channel"


def choose_sweeps(contents: Contents, channel: Channel, sweep: int | None, average: bool) -> list[Sweep]:
    """Return the one sweep that is wanted, or all of them to average."""
    count = len(channel.sweeps)
    if sweep is not None and average:
        raise InputError("--sweep picks one sweep, which leaves nothing to average; give one of the two")
    if sweep is None and (average or count == 1):
        return channel.sweeps
    mend = f"choose with --sweep, from 0 to {count - 1}, or --average"
    if sweep is None and len(channel.columns) > 1:
        raise InputError(f"{in_doubt(contents, channel)}; {mend}, or with --channel")
    if sweep is None or check_count("--sweep", sweep) >= count:
        raise InputError(f"{contents.source} has {count} sweep(s); {mend}")
    return [channel.sweeps[sweep]]
