"""The command line, which only wires objects together."""
