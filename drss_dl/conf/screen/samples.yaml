# @package _global_
screen: samples  # what to certify: samples, or a table's features
