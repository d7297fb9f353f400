# The topic of Chinese news headlines, out of 15, by likelihood (FewCLUE, Xu et al. 2021).
defaults: [_fewclue, _self_]
name: tnews
about:
  style: Likelihood of each topic's name
data_place: [tnews, FewCLUE/tnews]
full_size: [1098, 2010]
fields: {headline: sentence}
fixed_options: [故事, 文化, 娱乐, 体育, 财经, 房产, 汽车, 教育, 科技, 军事, 旅游, 国际, 股票, 农业, 游戏]
gold:
  column: label_desc
  labels: [
    news_story, news_culture, news_entertainment, news_sports, news_finance, news_house, news_car, news_edu,
    news_tech, news_military, news_travel, news_world, news_stock, news_agriculture, news_game]
prompt:
  ppl: "标题：{headline}\n问题：这条新闻属于哪个类别？\n答案：{answer_text}"
  gen: "问题：这条新闻属于哪个类别？\n标题：{headline}\n{options}\n请回答正确选项的字母。\n答案：{answer}"
