# The public names. Type checkers read this list, and so does __init__.py.

from mvee_gpu import datasets as datasets
from mvee_gpu import sklearn as sklearn
from mvee_gpu.applications.batch.fit import mvee_batch as mvee_batch
from mvee_gpu.applications.batch.result import Batch as Batch
from mvee_gpu.applications.cover.fit import mvee_cover as mvee_cover
from mvee_gpu.applications.cover.result import Cover as Cover
from mvee_gpu.applications.design.approximate import Design as Design
from mvee_gpu.applications.design.approximate import d_optimal_design as d_optimal_design
from mvee_gpu.applications.design.exact import ExactDesign as ExactDesign
from mvee_gpu.applications.design.exact import exact_design as exact_design
from mvee_gpu.applications.groups.fit import mvee_groups as mvee_groups
from mvee_gpu.applications.groups.result import Groups as Groups
from mvee_gpu.applications.inscribed.fit import InscribedResult as InscribedResult
from mvee_gpu.applications.inscribed.fit import inscribed_ellipsoid as inscribed_ellipsoid
from mvee_gpu.applications.labels.fit import mvee_labels as mvee_labels
from mvee_gpu.applications.separation.query import Separation as Separation
from mvee_gpu.applications.separation.query import separation as separation
from mvee_gpu.applications.shapes.fit import ShapesResult as ShapesResult
from mvee_gpu.applications.shapes.fit import mvee_balls as mvee_balls
from mvee_gpu.applications.shapes.fit import mvee_ellipsoids as mvee_ellipsoids
from mvee_gpu.applications.trimmed.fit import TrimmedResult as TrimmedResult
from mvee_gpu.applications.trimmed.fit import mvee_trimmed as mvee_trimmed
from mvee_gpu.ellipsoid import Ellipsoid as Ellipsoid
from mvee_gpu.fit import mvee as mvee
from mvee_gpu.io.open_points import open_points as open_points
from mvee_gpu.io.read_points import read_points as read_points
from mvee_gpu.plotting import plot as plot
from mvee_gpu.result import ConvergenceWarning as ConvergenceWarning
from mvee_gpu.result import Progress as Progress
from mvee_gpu.result import Result as Result
from mvee_gpu.result import Stats as Stats
from mvee_gpu.result import Status as Status

__version__: str
