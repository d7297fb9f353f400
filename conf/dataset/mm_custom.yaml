# Your own questions about images, video or audio.
defaults: [custom, _self_]
_target_: hbench.datasets.Multimodal
media: inline         # inline sends each file's bytes; url sends its address, for the server to fetch
base_url: null        # with media=url, where the server finds the dataset's folder; default: file://
columns:
  type: type
  path: path
