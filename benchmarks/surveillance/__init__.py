"""How well does each model forecast short, messy histories, and long, clean ones?

    python -m benchmarks.surveillance --out runs
    python -m benchmarks.surveillance --out runs --tuning --only flusight --models no-trend
    python -m benchmarks.surveillance --out runs --report

JAXFTS_DATA_DIR names the folder that holds flusight/ and ilinet/. A run resumes from
OUT/SECTION/MODEL/ORIGIN.parquet. A model's name may end in a label, as in paper@long, to keep
another run of it beside the first.
"""
