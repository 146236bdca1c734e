"""One look for every window: colours that colour-blind people can tell apart, plain-text labels, and plots."""

import html
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from craniux.engine.block import Array
from craniux.scene import BLUE, GREEN, GREY, ORANGE, RED, WHITE, YELLOW

__all__ = ["BLUE", "GREEN", "GREY", "ORANGE", "RED", "WHITE", "YELLOW"]

Qt = QtCore.Qt
Axis = tuple[str, str]
"""What an axis shows, and its unit."""

BACKGROUND, SURFACE, FIELD, BORDER = "#1b1e24", "#14161b", "#272b33", "#363b45"
TEXT, MUTED, PURPLE, ERROR = "#e4e7ec", "#9aa1ad", "#cc79a7", "#ff9466"
CHOSEN, FINE = "#2b4a5e", "#3fc49b"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, YELLOW, RED, WHITE, GREY)

_ARROW, _TICK = (Path(__file__).with_name(name).as_posix() for name in ("arrow.svg", "tick.svg"))
_STYLE = f"""
QToolTip {{ background: {FIELD}; color: {TEXT}; border: 1px solid {BORDER}; padding: 4px; }}
QLabel[look="muted"] {{ color: {MUTED}; }}
QLabel[look="heading"] {{ font-weight: 600; }}
QLabel[look="title"] {{ font-weight: 600; font-size: 16px; }}
QLabel[look="fine"] {{ color: {FINE}; }}
QLabel[look="error"] {{ color: {ERROR}; }}
QLabel[look="alarm"] {{ color: {TEXT}; background: #4a2a1a; border-radius: 4px; padding: 6px 8px; }}
QFrame[look="card"] {{ background: {SURFACE}; border-radius: 6px; }}
QLineEdit {{ background: {FIELD}; border: 1px solid {FIELD}; border-radius: 4px; padding: 2px 4px; }}
QLineEdit:focus {{ border-color: {BLUE}; }}
QLineEdit:disabled {{ background: transparent; border-color: {FIELD}; color: {MUTED}; }}
QLineEdit[look="edited"] {{ border-color: {YELLOW}; }}
QLineEdit[look="error"] {{ border-color: {ERROR}; }}
QCheckBox::indicator {{ width: 12px; height: 12px; border: 1px solid {GREY}; border-radius: 3px; }}
QCheckBox::indicator:checked {{ background: {BLUE}; border-color: {BLUE}; image: url("{_TICK}"); }}
QCheckBox::indicator:disabled {{ border-color: {BORDER}; }}
QCheckBox::indicator:checked:disabled {{ background: {GREY}; }}
QPushButton {{ background: {FIELD}; border: 1px solid {BORDER}; border-radius: 4px; padding: 4px 10px; }}
QPushButton:hover, QPushButton:focus {{ border-color: {BLUE}; }}
QPushButton:pressed, QPushButton:checked {{ background: {CHOSEN}; }}
QPushButton[look="primary"] {{ background: {BLUE}; border-color: {BLUE}; color: {SURFACE}; font-weight: 600; }}
QPushButton[look="stop"] {{ border-color: {ERROR}; color: {ERROR}; font-weight: 600; }}
QPushButton:disabled {{ background: transparent; border-color: {FIELD}; color: #666d79; }}
QPushButton[look="fold"] {{ background: transparent; border: none; padding: 2px 0; text-align: left; color: {MUTED}; }}
QPushButton[look="fold"]:hover, QPushButton[look="fold"]:focus {{ color: {TEXT}; }}
QPushButton[look="small"] {{ padding: 1px 6px; }}
QComboBox {{ background: {FIELD}; border: 1px solid {FIELD}; border-radius: 4px; padding: 2px 6px; }}
QComboBox:focus {{ border-color: {BLUE}; }}
QComboBox:disabled {{ background: transparent; color: {MUTED}; }}
QComboBox[look="error"] {{ border-color: {ERROR}; }}
QComboBox QAbstractItemView {{ background: {FIELD}; selection-background-color: {CHOSEN}; selection-color: {TEXT}; }}
QComboBox::item:selected {{ background: {CHOSEN}; color: {TEXT}; }}
QTableWidget, QListWidget {{ background: {SURFACE}; border: none; border-radius: 6px; outline: none; }}
QTableWidget::item:selected, QListWidget::item:selected {{ background: {CHOSEN}; color: {TEXT}; }}
QHeaderView::section {{ background: {SURFACE}; color: {MUTED}; border: none; padding: 3px 4px; }}
QComboBox::drop-down {{ border: none; width: 16px; }}
QComboBox::down-arrow {{ image: url("{_ARROW}"); width: 9px; height: 9px; }}
QProgressBar {{ background: {FIELD}; border: none; border-radius: 2px; max-height: 5px; }}
QProgressBar::chunk {{ background: {BLUE}; border-radius: 2px; }}
QPlainTextEdit {{ background: {SURFACE}; border: none; border-radius: 6px; color: {MUTED}; }}
QTabWidget::pane, QScrollArea {{ border: none; }}
QTabBar::tab {{ color: {MUTED}; padding: 4px 9px; margin-bottom: 4px; border-bottom: 2px solid transparent; }}
QTabBar::tab:selected {{ color: {TEXT}; border-bottom-color: {BLUE}; }}
QScrollBar {{ background: transparent; }}
QScrollBar:vertical {{ width: 8px; }}
QScrollBar:horizontal {{ height: 8px; }}
QScrollBar::handle {{ background: {BORDER}; border-radius: 4px; min-height: 24px; min-width: 24px; }}
QScrollBar::add-line, QScrollBar::sub-line {{ width: 0; height: 0; }}
QScrollBar::add-page, QScrollBar::sub-page, QSplitter::handle {{ background: transparent; }}
"""

_application: Any = None


def application() -> Any:
    """This process's Qt application, in the theme."""
    global _application
    if _application is None:
        _application = pg.mkQApp("Craniux")
        _application.setStyle("Fusion")
        _application.setPalette(_palette())
        font = _application.font()
        font.setFamilies(["Inter", "Segoe UI", "Noto Sans", "Liberation Sans", font.family()])
        font.setPixelSize(12)
        _application.setFont(font)
        _application.setStyleSheet(_STYLE)
        pg.setConfigOptions(background=SURFACE, foreground=MUTED, imageAxisOrder="row-major")
    return _application


def _palette() -> Any:
    palette, roles = QtGui.QPalette(QtGui.QColor(FIELD), QtGui.QColor(BACKGROUND)), QtGui.QPalette.ColorRole
    for colour, names in {
        TEXT: ("WindowText", "Text", "ButtonText"),
        FIELD: ("Base",),
        "#356582": ("Highlight",),
        WHITE: ("HighlightedText",),
        SURFACE: ("AlternateBase",),
        GREY: ("PlaceholderText",),
    }.items():
        for name in names:
            palette.setColor(getattr(roles, name), QtGui.QColor(colour))
    for role in (roles.Text, roles.ButtonText, roles.WindowText):
        palette.setColor(QtGui.QPalette.ColorGroup.Disabled, role, QtGui.QColor(GREY))
    return palette


def label(text: str = "", look: str = "", wrap: bool = False) -> Any:
    """A label whose text is never read as markup. `look` is `muted`, `heading`, `title`, `fine`, `error` or `alarm`."""
    made = QtWidgets.QLabel()
    made.setTextFormat(Qt.TextFormat.PlainText)
    made.setText(text)
    made.setWordWrap(wrap)
    made.setProperty("look", look)
    return made


def button(text: str, clicked: Callable[[], Any], help: str = "", look: str = "") -> Any:
    made = QtWidgets.QPushButton(text.replace("&", "&&"))
    made.setProperty("look", look)
    made.clicked.connect(lambda: clicked())
    set_help(made, help)
    return made


def amount(value: float, unit: str = "") -> str:
    """Three digits without an exponent, and a thousand µV as mV."""
    if unit in ("µV", "μV", "uV") and abs(value) >= 1000:
        value, unit = value / 1000, "mV"
    return f"{np.format_float_positional(value, 3, fractional=False, trim='-')} {unit}".strip()


def column(owner: Any, *items: Any, margin: int = 0) -> Any:
    """A layout of widgets and layouts, top to bottom, on `owner` if it is not None. An item None is empty space."""
    return _filled(QtWidgets.QVBoxLayout(owner), items, margin)


def row(*items: Any) -> Any:
    """The same, left to right."""
    return _filled(QtWidgets.QHBoxLayout(), items, 0)


def _filled(layout: Any, items: Sequence[Any], margin: int) -> Any:
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(6)
    for item in items:
        if item is None:
            layout.addStretch(1)
        elif isinstance(item, QtWidgets.QLayout):
            layout.addLayout(item)
        else:
            layout.addWidget(item)
    return layout


def card(*items: Any) -> Any:
    """A column on a darker ground."""
    made = QtWidgets.QFrame()
    made.setProperty("look", "card")
    column(made, *items, margin=10)
    return made


def scrolling(content: Any) -> Any:
    area = QtWidgets.QScrollArea(widgetResizable=True)
    area.setWidget(content)
    return area


def discard(widget: Any) -> None:
    widget.hide()
    widget.deleteLater()


def set_help(widget: Any, text: str) -> None:
    widget.setToolTip(f"<p>{html.escape(text)}</p>".replace("\n\n", "</p><p>") if text else "")


def set_look(widget: Any, look: str) -> None:
    if (widget.property("look") or "") != look:
        widget.setProperty("look", look)
        widget.style().unpolish(widget)
        widget.style().polish(widget)


def words(name: str) -> str:
    """`hold_seconds` as `Hold seconds`."""
    text = name.replace("_", " ").replace("-", " ").strip()
    return text[:1].upper() + text[1:]


def pen(colour: str, width: float = 1, dashed: bool = False) -> Any:
    """Keep to a width of 1 for long curves: Qt draws wider ones many times more slowly."""
    return pg.mkPen(colour, width=width, style=Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine)


def axis_text(axis: Axis) -> str:
    name, unit = axis
    return html.escape(f"{name} ({unit})" if name and unit else name or unit)


def _style_axis(axis: Any) -> None:
    font = QtGui.QFont()
    font.setPixelSize(10)
    axis.setPen(BORDER)
    axis.setTextPen(MUTED)
    axis.enableAutoSIPrefix(False)
    axis.setStyle(maxTickLevel=0, maxTextLevel=0, tickLength=-3, tickFont=font, tickTextOffset=4)
    axis.label.setFont(font)
    axis.label.document().setDocumentMargin(2)
    # Text is most of the cost of a frame, and an axis seldom changes.
    axis.setCacheMode(QtWidgets.QGraphicsItem.CacheMode.DeviceCoordinateCache)


class Plot(pg.PlotWidget):
    """A `pyqtgraph.PlotWidget` that stays where it is put: no panning, zooming or menu."""

    def __init__(self, title: str = "", x: Axis = ("", ""), y: Axis = ("", "")) -> None:
        super().__init__(enableMenu=False)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.setMinimumSize(120, 90)
        self.plotItem.layout.setContentsMargins(6, 2, 10, 6)
        for side in ("bottom", "left"):
            _style_axis(self.getAxis(side))
        self.set_title(title)
        self.set_axes(x, y)

    def sizeHint(self) -> Any:
        return QtCore.QSize(240, 160)

    def set_title(self, title: str) -> None:
        self.setTitle(html.escape(title) or None, color=TEXT, size="11px", justify="left")
        if title:
            self.plotItem.titleLabel.setMaximumHeight(22)
            self.plotItem.layout.setRowFixedHeight(0, 22)
        # A long title is cut off, and does not push the plot out of its window.
        self.plotItem.titleLabel.setSizePolicy(*[QtWidgets.QSizePolicy.Policy.Ignored] * 2)
        self.plotItem.titleLabel.setMinimumWidth(1)
        self.plotItem.titleLabel.updateMin = lambda: None

    def set_axes(self, x: Axis, y: Axis) -> None:
        for side, axis in (("bottom", x), ("left", y)):
            if any(axis):
                self.setLabel(side, axis_text(axis))

    def name_ticks(self, side: str, names: Sequence[str], most: int = 12) -> None:
        """Put names at 0, 1, 2... of the `left` or `bottom` axis, skipping some if there are over `most`."""
        step = max(1, -(-len(names) // most))
        self.getAxis(side).setTicks([list(enumerate(names))[::step], []])

    def legend(self) -> Any:
        """Call it before adding curves that have a `name`."""
        return self.addLegend(offset=(-4, 1), labelTextColor=TEXT, verSpacing=-6, brush=pg.mkBrush(SURFACE + "c0"))


plot = Plot


class Heatmap(Plot):
    """An image with a colour bar. `diverging` colours suit values on both sides of zero."""

    def __init__(self, title: str, x: Axis, y: Axis, value: Axis, diverging: bool = False) -> None:
        super().__init__(title, x, y)
        self.image = pg.ImageItem()
        self.addItem(self.image)
        colours = pg.ColorMap(None, [BLUE, SURFACE, ORANGE]) if diverging else pg.colormap.get("viridis")
        self.bar = pg.ColorBarItem((0, 1), width=8, colorMap=colours, interactive=False, colorMapMenu=False)
        self.bar.setImageItem(self.image, insert_in=self.plotItem)
        self.bar.axis.setLabel(axis_text(value))
        _style_axis(self.bar.axis)
        self.bar.axis.setWidth(None)
        self._frame: Any = None

    def show_values(
        self,
        values: Array,
        levels: tuple[float, float],
        x: tuple[float, float] | None = None,
        y: tuple[float, float] | None = None,
    ) -> None:
        """`values` is y by x. `x` and `y` are the outer edges; by default cells are centred on 0, 1, 2..."""
        rows, columns = np.shape(values)
        x, y = x or (-0.5, columns - 0.5), y or (-0.5, rows - 0.5)
        self.image.setImage(np.asarray(values, np.float32), autoLevels=False)
        if self._frame != (frame := (rows, columns, levels, x, y)):
            self._frame = frame
            self.bar.setLevels(levels if levels[1] > levels[0] else (levels[0], levels[0] + 1))
            self.image.setRect(x[0], y[0], x[1] - x[0], y[1] - y[0])
            self.setRange(xRange=x, yRange=y, padding=0)


class Threshold(pg.InfiniteLine):
    """A line to drag. `moved` is given its value when it is let go; `show_value` puts it where the engine has it."""

    def __init__(
        self,
        on: Any,
        moved: Callable[[float], None],
        vertical: bool = True,
        bounds: tuple[float | None, float | None] = (None, None),
        text: str = "{value:.3g}",
    ) -> None:
        super().__init__(
            angle=90 if vertical else 0,
            movable=True,
            bounds=bounds,
            pen=pen(ORANGE, 2),
            hoverPen=pen(YELLOW, 4),
            label=text,
            labelOpts={"color": ORANGE, "position": 0.9, "fill": SURFACE + "c0", "anchors": [(0, 0.5), (1, 0.5)]},
        )
        self.addMarker("<|>", 0.5, 8)
        self.setZValue(10)
        self.setCursor(Qt.CursorShape.SizeHorCursor if vertical else Qt.CursorShape.SizeVerCursor)
        self.sigPositionChangeFinished.connect(lambda: moved(float(f"{self.value():.3g}")))
        on.addItem(self, ignoreBounds=True)

    def show_value(self, value: float) -> None:
        if not self.moving:
            self.setValue(value)
