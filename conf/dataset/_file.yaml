# What every dataset that reads your own file has.
defaults: [_dataset, _self_]
encoding: null        # default: UTF-8, UTF-16, GBK or Windows-1252, whichever the file is
sheet: null           # of a workbook; default: the one that holds the table
