# A Hugging Face model in this process.
defaults: [_model, _self_]
_target_: hbench.models.HuggingFace
name: google/flan-t5-small
device: auto
dtype: auto
batch_size: 16
