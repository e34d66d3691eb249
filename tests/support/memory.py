"""The memory that a call takes."""

import time
import tracemalloc


def peak_bytes(call, *arguments, **keywords):
    tracemalloc.start()
    try:
        call(*arguments, **keywords)
        return tracemalloc.get_traced_memory()[1]
    finally:
        time.sleep(0.1)  # Python may crash if tracing stops while one of Arrow's threads frees a buffer
        tracemalloc.stop()
