"""How much input the reader takes. Each limit is checked before the memory is spent."""

MEGABYTE = 10**6
FILE_BYTES = 100 * MEGABYTE
UNPACKED_WORKBOOK_BYTES = 100 * MEGABYTE
UNPACKED_PARQUET_BYTES = 200 * MEGABYTE
TABLE_ROWS = 2_000_000
TABLE_COLUMNS = 20_000
TABLE_CELLS = 10_000_000
CELLS_OF_ONE_PLACE = 200_000
CELLS_OF_ALL_PLACES = 10_000_000


def check_table(origin: str, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    for size, most, what in (
        (rows, TABLE_ROWS, "rows"),
        (columns, TABLE_COLUMNS, "columns"),
        (max(cells, rows * columns), TABLE_CELLS, "cells"),
    ):
        if size > most:
            raise ValueError(
                f"{origin} is over the limit of {most:,} {what}. Keep only the rows and columns "
                "that you need."
            )


def check_grid(places: int, seasons: int, points: int) -> None:
    size = f"{seasons:,} seasons by {points:,} points"
    if seasons * points > CELLS_OF_ONE_PLACE:
        raise ValueError(
            f"The table spans {size}, over the limit of {CELLS_OF_ONE_PLACE:,} cells for a place. "
            "Look for a mistyped period, or keep fewer seasons."
        )
    if places * seasons * points > CELLS_OF_ALL_PLACES:
        raise ValueError(
            f"The table spans {places:,} places by {size}, over the limit of "
            f"{CELLS_OF_ALL_PLACES:,} cells. Choose some places with `place=`."
        )
