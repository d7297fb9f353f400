# Agent: your own questions, answered with an MCP server's tools. Set dataset.mcp.command or dataset.mcp.url.
defaults: [custom, _self_, override /inferencer@_global_.inferencer: tool_agent]
_target_: hbench.agents.mcp.McpQuestions
mcp:                  # or a list of several
  command: null       # starts a server on standard input and output, in the sandbox, for each episode
  files: []           # what it may read there, beyond its installation and the files that its command names
  env: {}
  url: null           # or a running server, over streamable HTTP
  api_key_env: null
  headers: {}
  tools: null         # names, or patterns such as get_*; default: all
sandbox: ${sandbox}
max_turns: 30
data_type: qa
prompt: "{question}"
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes}
