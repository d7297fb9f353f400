# Arena-Hard 2.0: newer and harder prompts, judged against o3-mini's replies (Li et al. 2024).
defaults: [arena_hard, _self_]
name: arena_hard_v2
full_size: [500, 250]
edition: arena-hard-v2.0
category: hard_prompt   # or creative_writing
baselines: {hard_prompt: o3-mini-2025-01-31, creative_writing: gemini-2.0-flash-001}
files: {test: [arena-hard-v2.0/question.jsonl, question.jsonl]}
max_out_len: 8192
