"""Models as plain, frozen data. Engines run them; everything else reads the results."""

from pnneuron.model import ilies as ilies
from pnneuron.model import lucas as lucas
from pnneuron.model.cells import Cell as Cell
from pnneuron.model.cells import CellState as CellState
from pnneuron.model.cells import Section as Section
from pnneuron.model.cells import SectionState as SectionState
from pnneuron.model.cells import Site as Site
from pnneuron.model.channels import Channel as Channel
from pnneuron.model.channels import Gate as Gate
from pnneuron.model.channels import HHGate as HHGate
from pnneuron.model.channels import SigmoidGate as SigmoidGate
from pnneuron.model.channels import TableGate as TableGate
from pnneuron.model.connections import Junction as Junction
from pnneuron.model.connections import Synapse as Synapse
from pnneuron.model.network import Network as Network
from pnneuron.model.probes import Probe as Probe
from pnneuron.model.result import Result as Result
from pnneuron.model.stimuli import ChannelNoise as ChannelNoise
from pnneuron.model.stimuli import CurrentClamp as CurrentClamp
from pnneuron.model.stimuli import CurrentNoise as CurrentNoise
from pnneuron.model.stimuli import Schedule as Schedule
from pnneuron.model.stimuli import VoltageClamp as VoltageClamp
from pnneuron.model.synapses import Poisson as Poisson
from pnneuron.model.synapses import Projection as Projection
from pnneuron.model.synapses import Receptor as Receptor
from pnneuron.model.waveform import Waveform as Waveform
