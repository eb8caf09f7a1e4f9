"""Arrays and pictures in the files that people have."""

from .folders import STACKS as STACKS
from .folders import files_of as files_of
from .folders import read_folder as read_folder
from .folders import read_stack as read_stack
from .reading import WrongWidth as WrongWidth
from .reading import array_names as array_names
from .reading import locate as locate
from .reading import read_array as read_array
from .reading import read_grid as read_grid
from .reading import read_named as read_named
from .reading import single as single
from .reading import take_option as take_option
from .writing import check_writable as check_writable
from .writing import write_array as write_array
