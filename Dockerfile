# PyTorch's Linux wheels bring CUDA, cuDNN, NCCL and Triton with them, so the host needs only the NVIDIA driver (580
# or later, for CUDA 13) and container toolkit. Without a GPU the same image runs on the CPU.
FROM python:3.11-slim-bookworm

# Triton compiles a small C launcher the first time that a kernel runs.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev libgomp1 \
    && rm -rf /var/lib/apt/lists/*

COPY constraints.txt pyproject.toml README.md /src/
COPY conf /src/conf
COPY htsdl /src/htsdl
RUN python -m venv /opt/htsdl \
    && /opt/htsdl/bin/pip install --no-cache-dir -c /src/constraints.txt '/src[databases,tensorboard,wandb]' \
    && rm -rf /src

# Anyone may write to the home folder, so that `--user "$(id -u)"` can keep Numba's and Triton's caches there too.
RUN useradd --create-home --uid 1000 htsdl \
    && install -d -m 1777 /home/htsdl /data

ENV PATH=/opt/htsdl/bin:$PATH \
    HOME=/home/htsdl \
    USER=htsdl \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER htsdl
WORKDIR /data
ENTRYPOINT ["htsdl"]
