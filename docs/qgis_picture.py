"""Draw a GeoPackage over its scene with QGIS: `python docs/qgis_picture.py ROADS SCENE PICTURE [BOX]`.

It needs the Python of a QGIS installation. BOX is the scene's left, top, right and bottom pixel.
"""

import os
import sys

os.environ["QT_QPA_PLATFORM"] = "offscreen"

from qgis import core
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtGui import QColor, QImage, QPainter

WIDTH, HEIGHT, LEGEND, DOTS_PER_MM = 800, 600, 170, 96 / 25.4


def main(roads: str, scene: str, picture: str, *box: str) -> None:
    layers = [core.QgsVectorLayer(f"{roads}|layername={name}", name) for name in ("nodes", "roads")]
    image, settings = core.QgsRasterLayer(scene), core.QgsMapSettings()
    whole, (left, top, right, bottom) = image.extent(), map(int, box or (0, 0, image.width(), image.height()))
    xs = (whole.xMinimum() + col * image.rasterUnitsPerPixelX() for col in (left, right))
    ys = (whole.yMaximum() - row * image.rasterUnitsPerPixelY() for row in (bottom, top))
    (west, east), (south, north), web = xs, ys, core.QgsCoordinateReferenceSystem("EPSG:3857")
    to_web = core.QgsCoordinateTransform(image.crs(), web, core.QgsProject.instance())
    settings.setDestinationCrs(web)
    settings.setOutputSize(QSize(WIDTH, HEIGHT))
    settings.setExtent(to_web.transformBoundingBox(core.QgsRectangle(west, south, east, north)))
    settings.setLayers([*layers, image])
    sheet = QImage(WIDTH + LEGEND, HEIGHT, QImage.Format.Format_RGB32)
    sheet.fill(QColor("white"))
    painter, job = QPainter(sheet), core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    painter.drawImage(0, 0, job.renderedImage())
    tree = core.QgsLayerTree()
    for layer in layers:
        tree.addLayer(layer)
    painter.translate(WIDTH, 0)
    painter.scale(DOTS_PER_MM, DOTS_PER_MM)
    context, model = core.QgsRenderContext.fromQPainter(painter), core.QgsLayerTreeModel(tree)
    core.QgsLegendRenderer(model, core.QgsLegendSettings()).drawLegend(context)
    painter.end()
    sheet.save(picture, quality=78)


if __name__ == "__main__":
    application = core.QgsApplication([], False)
    application.initQgis()
    main(*sys.argv[1:])
