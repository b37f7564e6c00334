from spcore._typing import FloatArray

def evaluate(
    h: FloatArray,
    k: FloatArray,
    r: FloatArray,
    log: bool,
    values: FloatArray | None,
    gradient: FloatArray | None,
    threads: int,
    portable: bool = False,
) -> None: ...
def instruction_set() -> str: ...
