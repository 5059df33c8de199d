name: WarpedPendulum
