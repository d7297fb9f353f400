# Model-written code and commands run in Podman or Docker, with no network. Set sandbox.image.
_target_: hbench.sandbox.Container
image: null           # pulled or built already; with bash, and python3 for code
engine: null          # podman, docker or a path; default: the first that is installed
