"""Print the first GPU and its driver, as JSON. It works even where no kernel can run."""

import json
import shutil
import subprocess

import cupy

card = cupy.cuda.runtime.getDeviceProperties(0)
size = f"{card['totalGlobalMem'] / 1e9:.0f} GB"
name = f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, {size}"

version = cupy.cuda.runtime.driverGetVersion()
driver = [f"CUDA {version // 1000}.{version % 1000 // 10}"]
if shutil.which("nvidia-smi"):
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    driver = subprocess.run(query, capture_output=True, text=True).stdout.splitlines()[:1] + driver

print(json.dumps({"card": name, "driver": ", ".join(driver)}))
