name: sar
